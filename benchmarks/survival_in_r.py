"""Cox and Weibull formulas beside R's coxph, survfit and survreg, on the tables of R's survival.

R writes each table as a CSV file, and both programs then read that file and fit the same formula.
It needs Rscript and the package survival, and takes about half a minute.
"""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import mvrs_sim


class Analysis(NamedTuple):
    table: str
    formula: str
    cluster: str = ""
    weight: str = ""


COX = [
    Analysis("lung", "Surv(time, status) ~ age + sex + ph.ecog + wt.loss"),
    Analysis("lung", "Surv(time, status) ~ age + ph.karno + strata(sex)", cluster="inst"),
    Analysis("lung", "Surv(time, status) ~ age * strata(sex) + log(meal.cal)"),
    Analysis("veteran", "Surv(time, status) ~ karno + age + trt + strata(celltype, prior)"),
    Analysis("veteran", "Surv(time, status) ~ celltype * trt + karno"),
    Analysis("ovarian", "Surv(futime, fustat) ~ age + strata(rx)"),
    Analysis("aml", "Surv(time, status) ~ x"),
    Analysis("pbc", "Surv(time, status == 2) ~ age + log(bili) + factor(edema) + strata(sex)"),
    Analysis("colon", "Surv(time, status) ~ rx + nodes + factor(extent) + strata(etype)", "id"),
    Analysis("rats", "Surv(time, status) ~ rx + sex", cluster="litter"),
    Analysis("rats", "Surv(time, status) ~ rx + strata(litter)"),
    Analysis("kidney", "Surv(time, status) ~ age + sex + disease", cluster="id"),
    Analysis("diabetic", "Surv(time, status) ~ trt * laser + age + risk + strata(eye)", "id"),
    Analysis("bladder", "Surv(stop, event) ~ rx + size + number + strata(enum)", cluster="id"),
    Analysis("bladder2", "Surv(start, stop, event) ~ rx + size + number", cluster="id"),
    Analysis("bladder2", "Surv(start, stop, event) ~ rx + number + strata(enum)", cluster="id"),
    Analysis("bladder1", "Surv(start, stop, status == 1) ~ treatment + number", cluster="id"),
    Analysis("heart", "Surv(start, stop, event) ~ age * transplant + year + surgery", "id"),
    Analysis("cgd", "Surv(tstart, tstop, status) ~ treat + age + strata(hos.cat)", cluster="id"),
    Analysis("cgd", "Surv(tstop - tstart, status) ~ treat + inherit + strata(enum)", "id"),
    Analysis("myeloma", "Surv(entry, futime, death) ~ year"),
    Analysis("mgus1", "Surv(start, stop, status) ~ age + sex + mspike + strata(enum)", "id"),
    Analysis("mgus2", "Surv(age, age + futime / 12, death) ~ hgb + creat + strata(sex)"),
    Analysis("flchain", "Surv(futime, death) ~ age + sex + kappa + factor(flc.grp)"),
    Analysis("flchain", "Surv(age, age + futime / 365.25, death) ~ kappa + mgus + strata(sex)"),
    Analysis("rotterdam", "Surv(dtime, death) ~ year + age + size + nodes + strata(meno, grade)"),
    Analysis("gbsg", "Surv(rfstime, status) ~ poly(age, 2) + nodes + hormon", weight="size"),
    Analysis("nwtco", "Surv(edrel, rel) ~ factor(stage) + histol + age + strata(study)"),
    Analysis("nafld1", "Surv(futime, status) ~ age + male + bmi"),
    Analysis("nafld1", "Surv(age, age + futime / 365.25, status) ~ bmi + strata(male)"),
    Analysis("retinopathy", "Surv(futime, status) ~ type * trt", cluster="id", weight="risk"),
    Analysis("udca2", "Surv(futime, status) ~ trt + log(bili) + strata(endpoint)", cluster="id"),
]
WEIBULL = [
    Analysis("lung", "Surv(time, status) ~ age + sex + ph.ecog + wt.loss"),
    Analysis("veteran", "Surv(time, status) ~ celltype * trt + karno"),
    Analysis("ovarian", "Surv(futime, fustat) ~ 1"),
    Analysis("pbc", "Surv(time, status == 2) ~ age + log(bili) + factor(edema)"),
    Analysis("kidney", "Surv(time, status) ~ age + sex + disease", cluster="id"),
    Analysis("colon", "Surv(time, status) ~ rx + nodes + etype", cluster="id"),
    Analysis("rotterdam", "Surv(dtime, death) ~ year + age + size + nodes + pgr"),
    Analysis("flchain", "Surv(futime + 1, death) ~ age + sex + kappa + sample.yr"),
    Analysis("capacitor", "Surv(time, status) ~ temperature + voltage"),
    Analysis("imotor", "Surv(time, status) ~ temp"),
]
JOBS = [(analysis, ties) for analysis in COX for ties in ("breslow", "efron")]
JOBS += [(analysis, "weibull") for analysis in WEIBULL]

# For each job it writes lines of "name numbers...". Curves are those of five fitted rows.
IN_R = r"""
library(survival)
setwd(commandArgs(TRUE)[1])
invisible(Sys.setlocale("LC_COLLATE", "C"))
data(reliability)
jobs <- read.csv("jobs.csv", colClasses = "character")
for (i in seq_len(nrow(jobs))) {
  job <- jobs[i, ]
  write.csv(get(job$table), paste0(job$table, ".csv"), row.names = FALSE)
  table <- read.csv(paste0(job$table, ".csv"), stringsAsFactors = TRUE)
  if (job$cluster != "") table <- table[!is.na(table[[job$cluster]]), ]
  write.csv(table, paste0(i, ".csv"), row.names = FALSE)
  table$cluster_ <- if (job$cluster == "") seq_len(nrow(table)) else table[[job$cluster]]
  table$weight_ <- if (job$weight == "") 1 else table[[job$weight]]
  formula <- as.formula(job$formula)
  say <- function(name, values) cat(i, name, sprintf("%.17g", values), "\n")
  if (job$model == "weibull") {
    fit <- survreg(formula, table, cluster = cluster_, rel.tolerance = 1e-13, maxiter = 100)
    say("coefficients", c(coef(fit), log(fit$scale)))
  } else {
    fit <- coxph(formula, table, weights = weight_, cluster = cluster_, ties = job$model,
                 eps = 1e-11, toler.chol = 1e-13, model = TRUE)
    say("coefficients", coef(fit))
    fitted <- setdiff(seq_len(nrow(table)), fit$na.action)
    rows <- fitted[round(seq(1, length(fitted), length.out = 5))]
    times <- quantile(fit$y[, ncol(fit$y) - 1], c(0.1, 0.5, 0.9, 1)) + 1e-4
    curve <- function(row) {
      summary(survfit(fit, table[row, ], se.fit = FALSE), times, extend = TRUE)$surv
    }
    say("rows", rows - 1)
    say("times", times)
    try(say("curves", sapply(rows, curve)), silent = TRUE)  # not for every formula with strata
  }
  say("errors", sqrt(diag(fit$var)))
  say("likelihood", fit$loglik[2])
}
"""


def fit_in_r(folder: Path) -> dict[int, dict[str, np.ndarray]]:
    """R's results, by the job's number from 1."""
    jobs = pd.DataFrame([analysis._asdict() | {"model": model} for analysis, model in JOBS])
    jobs.to_csv(folder / "jobs.csv", index=False)
    (folder / "fit.R").write_text(IN_R)
    command = ["Rscript", str(folder / "fit.R"), str(folder)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    results: dict[int, dict[str, np.ndarray]] = {}
    for line in output.replace("NA", "nan").splitlines():
        job, name, *values = line.split()
        results.setdefault(int(job), {})[name] = np.array(values, float)
    return results


def differences(path: Path, analysis: Analysis, model: str, in_r: dict) -> dict[str, float]:
    """The largest differences from R. Those of the coefficients are in standard errors."""
    fit = mvrs_sim.fit_formula(
        analysis.formula,
        path,
        model if model == "weibull" else mvrs_sim.Cox(ties=model),
        cluster=analysis.cluster or None,
        sample_weight=analysis.weight or None,
    )
    found = {
        "coefficients": np.max(abs(fit.params.to_numpy() - in_r["coefficients"]) / in_r["errors"]),
        "errors": np.max(abs(fit.bse.to_numpy() / in_r["errors"] - 1)),
        "likelihood": abs(fit.llf - in_r["likelihood"][0]),
    }
    if "curves" in in_r:
        new = pd.read_csv(path).iloc[in_r["rows"].astype(int)]
        curves = fit.predict_survival(new, in_r["times"]).to_numpy()
        found["curves"] = np.max(abs(curves.ravel() - in_r["curves"]))
    return found


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        in_r = fit_in_r(Path(folder))
        for number, (analysis, model) in enumerate(JOBS, 1):
            found = differences(Path(folder, f"{number}.csv"), analysis, model, in_r[number])
            rows.append({"table": analysis.table, "model": model} | found)
    results = pd.DataFrame(rows)
    print(results.to_string(float_format="%.1e"))
    print(f"\nThe largest in {len(results)} fits of {results.table.nunique()} tables:")
    print(results.drop(columns="table").groupby("model").max().to_string(float_format="%.1e"))


if __name__ == "__main__":
    main()
