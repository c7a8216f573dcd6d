"""Pretraining on rendered and real ground together.

Both are stored as `tiles` of reflectance. `chips` cuts them, and `recolouring` turns a batch into the
network's input on the device.
"""
