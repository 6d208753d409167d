# A simulated geothermal field: 128 channels on four nodes, all on this machine.
#
#     asp run topology.yaml                     process it, and compare the catalogue with the truth
#     asp check topology.yaml                   see the settings that were derived
#     asp simulate topology.yaml --out field    write its waveforms, stations and truth to files
#
# For a real network, name a `stations` file and a `model`, and give each node sources of real data.

output: survey                # the catalogue goes here

# With no address the boss takes a free loopback port. To start nodes one by one with --node, fix it:
# boss:
#   address: 127.0.0.1:7600

# Each node is a process with a worker for each channel. The stations of a quarter of the field share a letter,
# so each node has 32 channels, and the components of a sensor stay together.
# Sources run flat out; add `speed: 1` to each to watch in real time.
nodes:
  northeast:
    sources:
      - {kind: simulator, channels: ["XX.A*.*.*"]}
  southeast:
    sources:
      - {kind: simulator, channels: ["XX.B*.*.*"]}
  southwest:
    sources:
      - {kind: simulator, channels: ["XX.C*.*.*"]}
  northwest:
    sources:
      - {kind: simulator, channels: ["XX.D*.*.*"]}

simulator:
  seed: 1
  duration_s: 1800
  rate_hz: 100
  aperture_km: 6              # in hills, over a half-space with Vp 5 km/s
  stations: 48                # 40 of three components and 8 of one
  vertical_only: 8
  boreholes: 6
  clusters: 3                 # one at each injection well, about 2 km down
  events_per_hour: 200
  mw_min: -0.4                # the smallest are lost in the noise
  mw_max: 2.0
  faults:                     # none of these may become an earthquake
    spikes_per_hour: 6
    telemetry_per_hour: 18
    bursts_per_hour: 20
    gaps_per_hour: 1
    dead_channels: 2
