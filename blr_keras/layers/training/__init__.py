"""What training needs beside the network: a loss, and random patches."""
