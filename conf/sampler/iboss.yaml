# Information-based optimal subdata selection, for logistic and linear regression.
iboss:
  function: mvrs_sim.methods.iboss:iboss
  uses: [n]
  share: 0.3 # logistic only: the share of rows that the pilot shortlists
  plus_n0: false # linear only: true adds n0 rows, as many as a pilot has
  shown-as: {label: IBOSS, colour: "#000000", marker: X, order: 70}
