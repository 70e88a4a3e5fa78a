"""Mobile transmitters that choose base stations, as in Bozkus and Mitra (arXiv 2409.16450)."""

from torchmemq.qlearning.envs.wireless.network import WirelessNetwork

ENVIRONMENT = WirelessNetwork
