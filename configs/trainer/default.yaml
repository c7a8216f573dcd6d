# Sized for two CPU cores.
max_steps: 1000
batch_size: 16  # chips, on each device
chip_size: 32  # pixels
learning_rate: 0.015  # the peak of one cycle
weight_decay: 0.1
precision: auto  # half where the device gains by it; or 32-true, bf16-mixed, 16-mixed
devices: 1  # or all
loader_workers: 0
checkpoint_every: 100  # steps; an interrupted training resumes from the last
tensorboard: true  # beside the CSV log
# Where the training starts from world, or from a model that did:
fine_tune_factor: 0.1  # multiplies learning_rate
steps_per_outline: 5  # ends it sooner, though not before 100, lest few outlines be learnt by heart; null: never
