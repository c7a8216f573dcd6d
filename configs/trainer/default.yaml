# Sized for two CPU cores.
max_steps: null  # a number is obeyed; null is 1000, or fewer by steps_per_outline
batch_size: 16  # chips, on each device
chip_size: 32  # pixels
learning_rate: 0.015  # the peak of one cycle
weight_decay: 0.1
precision: auto  # half where the device gains by it; or 32-true, bf16-mixed, 16-mixed
devices: 1  # or all
loader_workers: 0  # threads that cut batches ahead
checkpoint_every: 100  # steps; an interrupted training resumes from the last
tensorboard: true  # beside the CSV log
validation_share: 0  # of the training ground, set aside in blocks for curves of losses and scores
validations: 20  # in a whole training
patience: null  # stop after so many validations with no gain, and keep the best weights; sets 0.2 aside if none is
monitor: val_loss  # or val_f1 or val_iou
# Your own, as {_target_: torch.optim.SGD, momentum: 0.9}:
loss: null  # of settlements; by default weighted cross-entropy plus Dice
cover_loss: null  # of land cover; by default cross-entropy
optimizer: null  # by default AdamW, which alone takes weight_decay from above
lr_scheduler: null  # by default one cycle
callbacks: null  # a list of them, or a mapping with names of your choice
logger: null  # beside the CSV log
# Where the training starts from world, or from a model that did:
fine_tune_factor: 0.15  # multiplies learning_rate
steps_per_outline: 5  # where max_steps is null: 100 to 1000 steps in all, since more overfit a few outlines
