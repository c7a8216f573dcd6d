# For pretraining, which has chips without end. Other keys are as in default.yaml.
max_steps: 3000
chip_size: 48
learning_rate: 0.005
fine_tune_factor: 0.3
weight_decay: 0.05
checkpoint_every: 250
