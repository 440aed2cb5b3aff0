from mvrs_sim.cli.study import main

if __name__ == "__main__":
    main()
