"""Find scenes, and read a window of one as masked reflectance. `products/` has one module a product."""
