from mvrs_sim.cli.figures import main

if __name__ == "__main__":
    main()
