"""What a lab is: the keys of its file, and the addresses, configurations and policy that follow."""
