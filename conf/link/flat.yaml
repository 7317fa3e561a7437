# The paper's link: one flat channel a drop, which the detector is given.
kind: flat
