# A finite MDP from an .npz file; without env.path, a random graph of these sizes.
name: mdp
path: null
states: 1000
actions: 4
successors: 5
graph_seed: 0
episode_steps: 100
