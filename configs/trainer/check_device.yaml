# Long enough to compare the losses of two devices. Other keys are as in default.yaml.
max_steps: 100
