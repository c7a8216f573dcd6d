# The forest exactly as the paper has it, with no post-processing after its step 8.
route: rf
postprocess: {threshold: 0.5, closing_m: 0, smoothing_m: 0, min_confidence: 0, max_hole_ha: 0, subpixel: false}
