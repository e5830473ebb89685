"""What a solution's summary says against trusting it, and what to do about that."""

from fktorch.models.estimate import Summary

#: An estimated error of this much is large, as is twice that at the top of its interval.
_LARGE = 0.05
#: A u that varies by little more than an error this small is constant.
_ROUNDING = 1e-7
UNSTABLE = "this state is unstable: a term grows with u so fast that any change would run away"
_CHECK = ", or check some points by another method, such as `fktorch estimate`"


def concern(summary: Summary) -> str | None:
    """What anyone who uses the solution should be told."""
    return _with_cautions(summary, _of_error(summary))


def _with_cautions(summary: Summary, message: str | None) -> str | None:
    return "; and ".join(filter(None, [*summary.get("cautions", ()), message])) or None


def _of_error(summary: Summary) -> str | None:
    error, doubt = summary.get("estimated_error"), summary.get("estimate_doubt")
    if summary.get("unfinished"):
        return (
            "the run failed or had not finished, so its values may be far off; "
            "continue it with `resume`, or train again"
        )
    if doubt:
        lead = "there is no estimated error"
        if error is not None:
            lead = f"the estimated error, {error:.1e}, may be far too low"
        if doubt == UNSTABLE:
            return f"{doubt}; solve it with `time` to see where to"
        return f"{lead}: {doubt}; {_remedy(summary)}" + ("" if "eigenvalue" in summary else _CHECK)
    high = summary.get("estimated_error_interval", [0, 0])[1]
    if error is not None and not (error < _LARGE and high < 2 * _LARGE):
        hint = ", unless the problem has no solution" if summary.get("may_lack_solution") else ""
        return f"the solution is poor: its estimated error is {error:.1e}; {_remedy(summary)}{hint}"
    varied = summary.get("estimated_error_of_variation", 0)
    if error is not None and error > _ROUNDING and varied > _LARGE:
        poor = f"its estimated error is {varied:.1e} of u's variation"
        return f"the solution is poor: {poor}; {_remedy(summary)}"
    return None


def final_concern(summary: Summary) -> str | None:
    """The same for whoever trained it, who also hears of a missed tolerance or estimate."""
    return _with_cautions(summary, _of_run(summary))


def _of_run(summary: Summary) -> str | None:
    error, general = summary["estimated_error"], _of_error(summary)
    if summary.get("tol_met") is False and error is None:
        return f"the tolerance could not be checked: {summary['estimate_note']}"
    if summary.get("tol_met") is False and "estimate_doubt" not in summary:
        missed = f"the tolerance {summary['tol']:g} was not met: the estimated error is {error:.1e}"
        if error is not None and error <= summary["tol"]:
            missed += ", but its interval reaches past the tolerance"
        return f"{missed}; {_remedy(summary)}"
    if general is None and error is None and "estimate_note" in summary:
        skipped = summary.get("estimate_skipped")
        remedy = "run again with `resume` to get one" if skipped else "use a smooth activation"
        return f"there is no estimated error: {summary['estimate_note']}; {remedy}"
    return general


def _remedy(summary: Summary) -> str:
    """More time helps only a run that a limit has ended."""
    asked = summary.get("settings", {}).get("asked", {})
    given = [name for name, value in asked.items() if value is not None and name != "seed"]
    defaults = f"leave {' and '.join(given)} to the defaults"
    limit = summary.get("ended_by", "steps")
    if any("out of memory" in note for note in summary.get("notes", ())):
        return "allow it more memory"
    if limit == "settled":
        return defaults if given else "no method can refine it further, so check the problem's data"
    longer = f"go on with `resume` and a larger `{'seconds' if limit == 'tol' else limit}`"
    longer = longer if "settings" in summary else "train for longer"
    return f"{longer}, or {defaults}" if given else longer
