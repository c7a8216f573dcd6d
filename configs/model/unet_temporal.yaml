# The same U-Net behind a temporal encoder that sees every date. Other keys are as in unet.yaml.
route: unet
temporal: true  # true lets the network see every date, in place of the composite
