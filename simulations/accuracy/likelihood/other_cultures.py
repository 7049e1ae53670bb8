"""Free splines against the parametric blowfly model, on those of Nicholson's counts that Ionides (2011) did not fit."""

import gradmatch as gm

from simulations.shared.reference import FOLDER

FITTED = 200  # the first counts of set 4 are the adults of the paper

if __name__ == "__main__":
    for culture in (1, 2, 3, 4):
        counts = gm.read_counts(FOLDER / "data/nicholson_four_cultures.csv", where={"set": culture})
        if culture == 4:
            counts = gm.Counts(counts.time[FITTED:], counts.count[FITTED:])
        table = gm.compare(counts, delay=14, seed=1, models=["spline", "blowfly", "arma"]).table()
        shown = table[["model", "loglik", "loglik_se", "aic", "delta_aic", "converged"]].round(2)
        print(f"Set {culture}, {len(counts)} counts", shown.to_string(index=False), sep="\n", flush=True)
