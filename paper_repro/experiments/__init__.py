"""The paper's four experiments, two panels each. They compute, and neither draw nor save."""
