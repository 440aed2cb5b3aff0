# Half the rows from each class, with the intercept corrected.
case_control:
  function: mvrs_sim.methods.case_control:case_control
  uses: [n]
  plus_n0: false # true adds n0 rows, as many as a pilot has
  shown-as: {label: Case-control, colour: "#CC6677", marker: [5, 0, 90], order: 260}
