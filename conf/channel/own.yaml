# A ChannelSource of your own, by its class name. Name its file in `imports`.
kind: ???
