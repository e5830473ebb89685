"""The keys of a checkpoint, and how those of earlier formats become today's."""

from typing import Any

#: All that `load` needs, and what a run needs besides to go on.
KEY, TRAINING_KEY = "fktorch", "fktorch_training"


def migrate(content: dict[str, Any]) -> None:
    """Change a checkpoint of format 1 or 2 to format 3.

    Those had no ladder of stages, so their runs keep only the model, the options and the budget.
    """
    entry, summary = content[KEY], content[KEY]["summary"]
    unspent = {"steps": 0, "seconds": 0.0, "exits": 0, "batches": 0, "laps": {}}
    _migrate_model(entry["model"])
    # The first release left out the estimate until the end, and wrote no other mark.
    unmeasured = summary.get("estimated_error") is None and "estimate_note" not in summary
    if unmeasured and "settings" in summary:
        summary["unfinished"] = True
    draft = content.pop("fktorch_draft", None)
    if draft:
        content[TRAINING_KEY] = {"budget": unspent, "settings": draft | {"stepper": None}}
    elif training := content.get(TRAINING_KEY):
        settings = training["notes"].get("settings")
        content[TRAINING_KEY] = {"budget": unspent | training["budget"], "settings": settings}
        if settings is None:  # The parts were the user's own, and are given again.
            content[TRAINING_KEY]["ranks"] = training["equations"]
            for rows in content.get("WalkerData", {}).get("ranks", ()):
                rows.update(counts=[0, 0], sampler={})
        else:
            plan, limits = settings["plan"], settings["limits"]
            given = settings["asked"]["stepper"] or limits["exits"]
            settings["stepper"] = plan["stepper"] if given else None
            if limits["seconds"] and limits["steps"] == plan["steps"]:  # It was the plan's own.
                limits["steps"] = None


def _migrate_model(model: dict[str, Any]) -> None:
    """Members and modes held their own errors, which the summary has too."""
    model.pop("accuracy", None)
    if model["kind"] == "section":
        _migrate_model(model["model"])
    for member in model["values"] if model["kind"] == "members" else ():
        _migrate_model(member[0])
