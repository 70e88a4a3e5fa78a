"""Sequential primitives, and the choice between their two forms.

Each is defined here in torch, for any device. The function of the same name in ``fused/`` is a Numba kernel that works
in place on the same memory, and is used on a CPU unless ``backend("torch")`` says otherwise. Both give equal results.

Throughout, an index of −1 means "none": it reads as nothing and is never written.
"""
