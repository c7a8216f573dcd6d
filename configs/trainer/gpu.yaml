# Longer, on larger batches, for one GPU and large sites. Other keys are as in default.yaml.
max_steps: 4000
batch_size: 64
chip_size: 48
loader_workers: 4
checkpoint_every: 500
validation_share: 0.1
