"""Opens the state that earlier releases kept, which was that of one model with no horizon."""

from typing import Any


def upgraded(state: dict[str, Any], target: str) -> dict[str, Any]:
    if "horizons" not in state:
        state = _with_horizons(state, target)
    return state if "learning" in state else _with_journals(state)


def _with_journals(state: dict[str, Any]) -> dict[str, Any]:
    """Only its first rows were kept, until they had been judged again."""
    journals = [
        {"copies": [], "table": [[*row[:-3], 0, 0.0, row[-3], *row[-3:]] for row in rows]}
        if rows
        else None
        for rows in state["first_rows"]
    ]
    learning = {"seconds": 0.0, "journals": journals, "doubted": [], "quarantine": None}
    return state | {"quarantined": 0, "learning": learning | {"holding": state["holding"]}}


def _with_horizons(state: dict[str, Any], target: str) -> dict[str, Any]:
    rows, skipped, last_row = state["counts"]
    lags = state["lags"]
    store = {key: state[key] for key in ("scatter", "waiting", "unfolded") if key in state}
    past = {
        # The first device to speak goes on from these.
        "series": None,
        "number": 1,
        "places": list(range(len(lags))),
        "values": {target: lags},
        "latest": [len(lags) - 1, None, None],
        "gaps": [],
        "steps": [],
    }
    screen = dict(state.get("screen", {}))
    # They had their lags last, and no numbers.
    first = list(
        enumerate(screen.get("first") or (), last_row - len(screen.get("first") or ()) + 1)
    )
    if screen.get("first"):
        screen["first"] = [[*row[: len(row) - len(lags)], number] for number, row in first]
    return {
        "counts": [rows, skipped, state.get("set_aside", 0), 0],
        "causes": {},
        "numbers": [last_row, 0, last_row],
        "screen": screen,
        "past": [past] if lags else [],
        "horizons": [{"stores": [store], "rows": rows, "magnitudes": state["magnitudes"]}],
        "first_rows": [[[*row, number, number, number] for number, row in first]],
        # Each had its prediction's error last.
        "holding": [row[:-1] for row in state.get("held", ())],
        "released": None,
        "unanswered": {"rows": [], "notes": []},
    }
