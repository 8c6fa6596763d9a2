"""What can be proved from the traced model?"""
