"""`python -m mvrs_sim.report` rebuilds the paper's figures and tables."""

from mvrs_sim.cli.figures import main

if __name__ == "__main__":
    main()
