"""Enrols nodes, hands out the topology and collects telemetry.

It never sees a row, never relays an iterate and never paces a step.
"""
