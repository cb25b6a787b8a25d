"""The work of `davgate init`. The YAML files beside this one are its templates."""
