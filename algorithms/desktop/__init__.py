"""What the plugin adds to the desktop beside its algorithms: a menu, an installer and a demo."""
