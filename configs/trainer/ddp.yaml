# Every GPU of one machine. Other keys are as in default.yaml.
max_steps: 4000
batch_size: 32
chip_size: 48
devices: all
loader_workers: 2
checkpoint_every: 500
validation_share: 0.1
