# The paper's "MMSE-based BP".
name: mmse_bp
stages:
  mmse:
    family: MmseBp
    layers: 16
    damping: 0.0
