# The exact fit, as mvrs_sim.fit makes it when nothing is set. Its row has n = N.
default:
  function: mvrs_sim.methods.default:default_fit
  uses: []
  shown-as: {label: Default fit, colour: "#882255", marker: "*", order: 370}
