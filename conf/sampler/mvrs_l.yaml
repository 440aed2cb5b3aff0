# l_opt within k strata of equal count.
mvrs_l:
  probabilities: l_optimal
  strata: count
  baseline: l_opt
  shown-as: {label: MVRS-L, colour: "#117733", marker: ">", order: 90}
