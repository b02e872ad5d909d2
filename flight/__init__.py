"""What runs while a vehicle is in the air."""
