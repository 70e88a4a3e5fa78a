# The paper's network, on a 10 m grid.
defaults:
  - shared/radio@_here_
  - _self_

name: wireless
nt: ${network.nt}
nb: ${network.nb}
size_m: 100.0
step_m: 10.0
radius_m: null
stations: null
