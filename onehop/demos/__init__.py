"""Worked cases on generated data. Each module has a `run(context)`."""

# Name, and what it shows. The modules are imported only when run.
DEMOS = {
    "regression": "six sites with raw, uneven data reach the pooled fit at 20% message loss",
    "tracking": "twenty sensors follow a drifting parameter with D-LMS, on clean and noisy links",
    "spectrum": "sensors find a source's frequency together, though some are in a fade",
    "svm": "thirty nodes with a few points each find the pooled maximum-margin boundary",
    "clustering": "ten buoys that each see one or two water masses find them all, and their number",
    "decoding": "ten sensors decode a broadcast that none can decode alone",
    "target": "eight sensors that measure only a range or only a bearing follow a moving target",
    "channel-gain": "twenty radios track the shadowing around a transmitter, and map it anywhere",
    "anomalies": "eight routers find which flows spiked, from link counts with gaps",
    "cartography": "ten radios find the occupied bands and their transmitters",
    "power-grid": "three control areas estimate the grid's voltages from their own meters",
}
