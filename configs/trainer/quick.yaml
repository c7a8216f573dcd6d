# For the demo and for first tries. Other keys are as in default.yaml.
max_steps: 400
