app_name: mvrs_sim
header: Compare subsampling methods by simulation.
footer: Hydra's own flags are listed by --hydra-help.
template: |
  ${hydra.help.header}

  usage: python -m mvrs_sim [KEY=VALUE ...] [-m] [--cfg job] [--config-dir DIR] [--version]

    python -m mvrs_sim case=ueNormal sampler=mvrs_o baseline=opt
    python -m mvrs_sim "sampler=[opt,mvrs_o]" n=1000 "k=[5,10,50]" R=200
    python -m mvrs_sim "case.rho=[0,0.5,0.9]" n=1000 metric=excess_loss
    python -m mvrs_sim -m case=mzNormal,EXP seed=1,2 out=outputs/sweep
    python -m mvrs_sim case=file case.path=claims.csv "case.formula=y ~ age + C(region)"

  $APP_CONFIG_GROUPS
  The paper's names serve too: case=3, sampler=MVRS-O, experiment=figure1.

  The grid (a number or a list each)
    n          subsample size [1000, 1500, 2000, 2500]
    k          number of strata [10; 50 for covertype and susy]
    refine     further passes that correct the estimate [0]
    outliers   share of labels flipped, at the highest leverage [0]
    N          rows of data [500000; all rows of real data]
    n0         pilot size [500]
    total      n0 + n, held fixed while n0 varies; it takes the place of n
    case.SETTING, sampler.NAME.SETTING   a setting of the cases, or of one sampler
    case.labels   paid: a method sees only the y that it asks for, and they are counted [free]

  The study
    baseline   the sampler that every other's gain is measured against [each one's own]
    R          replications [1000]
    seed       root of every random number [0]
    target     full: one data set, error against its full fit [default]
               population: new data each time, error against the true coefficients
    precision  stop a cell before R once its MSE has this relative Monte Carlo error
    timing     also time each cell alone, this many times [0]
    replay     run only this replication of one cell, in process
    unsuited   refuse a sampler that does not suit a case's model [default], or skip it
    compute    false: show what is stored, and run nothing [true]
    report.x   the setting on the figures' axis
    report.labels.NAME   what figures and tables call a sampler, case, setting or metric
    report.prefix        begins LaTeX labels and figures' file names
    report.measures      further figures and tables, such as a power curve
    report.theory        true: also draw the MSE against the paper's Theorem 1

  Where it runs
    out        folder for the results [outputs/<experiment or case>]
    store      folder of finished replications, from which a study resumes [<out>/store]
    data_dir   folder of covertype and susy [MVRS_SIM_DATA, else the user's cache]
    n_jobs     worker processes [all cores]
    scheduler  address of a Dask scheduler to run on instead
    progress   show a progress bar [on a terminal]

  ${hydra.help.footer}
