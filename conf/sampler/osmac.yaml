# A-optimal subsampling, fitted together with its case-control pilot.
osmac:
  function: mvrs_sim.methods.osmac:osmac
  uses: [n]
  criterion: A
  shown-as: {label: OSMAC-A, colour: "#997700", marker: [3, 0, 45], order: 190}
