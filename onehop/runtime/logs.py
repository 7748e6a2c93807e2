"""Logs on standard error, as text or as JSON lines."""

import json
import logging


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {"time": record.created, "level": record.levelname.lower()}
        return json.dumps(entry | {"message": record.getMessage()})


def log_to_stderr(form: str, debug: bool = False) -> None:
    handler = logging.StreamHandler()
    as_text = logging.Formatter("%(asctime)s %(message)s")
    handler.setFormatter(_Json() if form == "json" else as_text)
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    if debug:
        logging.getLogger("onehop").setLevel(logging.DEBUG)
