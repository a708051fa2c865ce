"""Made-up stands whose every tree is known, and what a laser scanner and a camera would see of them."""
