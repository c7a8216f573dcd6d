# The forest with every labelled object, so it sees what the U-Net sees. Other keys are as in rf.yaml.
route: rf
objects_per_class: null
