# The yardstick. It is told the channel, so it exists in simulation only.
name: true_search
stages:
  truth: { family: TrueChannel }
  last: { family: Detect, detector: layered_search }
