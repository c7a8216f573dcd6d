"""Landscapes, and their rendering as imagery: for pretraining, the demo and simulated scores.

A `Landscape` is a map. With a `Region`'s customs and climate it becomes a `Surface` of materials, which a
`Renderer` shows as a sensor would on any date.
"""
