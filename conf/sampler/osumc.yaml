# Optimal probabilities that need no y but the pilot's, fitted together with the pilot.
osumc:
  function: mvrs_sim.methods.labels:osumc
  uses: [n]
  shown-as: {label: OSUMC, colour: "#8877CC", marker: [6, 0, 15], order: 290}
