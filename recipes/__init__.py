"""How the networks that the plugin ships are trained."""
