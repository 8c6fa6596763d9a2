"""Which levels `Multilevel`'s draws finish at, and how heavy its cost is, on the walk's copies."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxsde
from experiments.report import Report
from jaxsde.multilevel import Multilevel, unfinished_share


def distribution(x: np.ndarray) -> np.ndarray:
    """X(1) is an even mixture of N(-1, 1) and N(1, 1)."""
    return (stats.norm.cdf(x - 1) + stats.norm.cdf(x + 1)) / 2


def main() -> None:
    report = Report("multilevel_levels", __doc__)
    count, max_calls = (60, 2000) if report.quick else (1000, 50_000)
    sde = jaxsde.SDE(lambda t, x, args: jnp.tanh(x), lambda t, x, args: 1.0)
    report.text(
        f"dX = tanh(X) dt + dW from 0 to time 1, with derived bounds and `oracle=Walk()`: "
        f"{count:,} draws for each eta, with max_calls = {max_calls:,}. The p-value compares the "
        "finished draws with the closed form. They are exact only up to the unfinished share."
    )
    figure, axes = plt.subplots(figsize=(6, 4))
    rows = []
    for seed, eta in enumerate([1e-4, 0.02, 0.3, 1.0]):
        method = Multilevel(eta=eta, oracle=jaxsde.Walk(), max_calls=max_calls)
        draws = jaxsde.sample(
            jax.random.key(seed), sde, 0.0, 1.0, num_samples=count, method=method, throw=False
        )
        finished = np.asarray(draws.status) == jaxsde.Status.OK
        levels = np.minimum(np.asarray(draws.details.level)[finished], 3)
        calls = np.where(finished, draws.work, np.inf)
        rows.append(
            [
                eta,
                float(np.nanmedian(draws.details.cube)),
                "{:.1%} ({:.1%})".format(*unfinished_share(draws.status)),
                *np.bincount(levels, minlength=4).tolist(),
                float(np.median(calls)),
                float(stats.kstest(np.asarray(draws.values)[finished], distribution).pvalue),
            ]
        )
        budgets = np.geomspace(1, max_calls, 200)
        share = np.mean(calls[:, None] > budgets, axis=0)
        axes.loglog(budgets[share > 0], share[share > 0], label=f"eta = {eta:g}")
    header = ["eta", "median cube / cell", "unfinished (95% limit)", "finished at level 0"]
    report.table([*header, "1", "2", "3 or more", "median calls", "KS p-value"], rows)
    axes.set(xlabel="max_calls", ylabel="unfinished share")
    axes.legend()
    report.plot(figure)


if __name__ == "__main__":
    main()
