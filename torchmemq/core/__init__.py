"""What both jobs stand on: settings, storage, devices and threads, readers of files, coarse tables and kernel dispatch."""
