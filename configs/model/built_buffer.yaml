# The first forest's built pixels, without roads, plus a buffer (Wang et al. 2025, section 5.1).
route: built_buffer
buffer_m: 30
