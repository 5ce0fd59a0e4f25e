# Download observations and a first guess from NOAA's and NCAR's public archives.
#   firstguess run gdas                                        the latest cycle, then each new one
#   firstguess run gdas --start 2024010100 --end 2024010800    a replay
gdas:
  cache_gb: 4
schedule:
  delay_hours: 6.25   # NCEP writes a cycle's prepbufr about 6 hours after its time,
  cutoff_hours: 12    # and it can take 10 to appear.
