# Sized for two CPU cores.
max_steps: null  # how long to train; null is 1000 steps, or fewer for few outlines (see steps_per_outline)
batch_size: 16  # chips in each step, on each device
chip_size: 32  # the width of a chip, in pixels
learning_rate: 0.015  # at its highest; it rises and then falls during the training
weight_decay: 0.1
precision: auto  # auto takes half precision where that is faster; or 32-true, bf16-mixed, 16-mixed
devices: 1  # how many GPUs, or all
loader_workers: 0  # threads that prepare the next batches
checkpoint_every: 100  # save after so many steps; a stopped training goes on from the last save
tensorboard: true  # also write the curves for TensorBoard, beside the CSV file
validation_share: 0  # the share of the ground that is not learnt from, to show how the training is going
validations: 20  # how often that ground is scored during the training
patience: null  # stop after so many validations with no gain, and keep the best weights; validation_share is then 0.2 unless given
monitor: val_loss  # what patience looks at: val_loss, val_f1 or val_iou
# Your own, as {_target_: torch.optim.SGD, momentum: 0.9}:
loss: null  # of settlements; by default weighted cross-entropy plus Dice
cover_loss: null  # of land cover; by default cross-entropy
optimizer: null  # by default AdamW, which alone takes weight_decay from above
lr_scheduler: null  # by default one cycle
callbacks: null  # a list of them, or a mapping with names of your choice
logger: null  # beside the CSV log
# Where the training starts from world, or from a model that did:
fine_tune_factor: 0.15  # learning_rate is multiplied by this
steps_per_outline: 5  # if max_steps is null; 100 to 1000 steps in all, since more would overfit a few outlines
