"""What a run cost, and how well it foretold that."""


def cost_of(result):
    """The forecast is the first that the run gave, if it gave one before its end."""
    forecasts = (row["forecast"] for row in result.history if "forecast" in row)
    return {
        "converged": result.converged,
        "evaluations": result.n_evaluations,
        "forecast": next(forecasts, None),
        "seconds": result.seconds,
        "own work": 1 - result.summary()["timings"]["solves"] / result.seconds,
    }


def good_forecasts(runs):
    """Say how many of the forecasts were within a factor of two."""
    ratios = [r["forecast"] / r["evaluations"] for r in runs if r["forecast"] and r["converged"]]
    return f"{sum(0.5 <= ratio <= 2 for ratio in ratios)} of {len(ratios)}"
