"""Training the networks of hmm/network.py by CTC (Graves et al., 2006).

Read `training.py` first. `examples.py` feeds it, and `learner.py` is the only part that needs torch.
"""
