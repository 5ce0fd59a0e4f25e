# A coarse, small cycle for trying out new observation files: firstguess run quick --obs FILE
grid: 5
channels: [msl, t2m, u10m, v10m, z850, z500, z300, t850, t500, t300,
           u850, u500, u300, v850, v500, v300, q850, q500]
ensemble:
  members: 12
analysis:
  iterations: 40
