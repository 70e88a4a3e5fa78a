name: a3_passes
