# unif with as many rows as the other samplers use in their pilot and subsample together.
unif_n0_plus_n:
  function: mvrs_sim.methods.uniform:unif_n0_plus_n
  uses: [n]
  shown-as: {label: UNIF(n₀ + n), colour: "#332288", marker: h, order: 120}
