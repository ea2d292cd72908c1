# The settings of `mrdnode serve`, at their defaults. Copy this file, and name it with --config.

# The address to listen on.
host: 127.0.0.1
# 0 takes any free port.
port: 9002
# If not empty, the only addresses or networks that may connect.
allow: []
# The node's certificate, in PEM. With one, only TLS is spoken.
tls_certificate: null
# Its key, unless that is in the same file.
tls_key: null
# If given, clients need a certificate that it has signed.
tls_client_ca: null
# If given, /health and /metrics are served on it.
health_port: null
# How many scans run side by side. Further ones are spooled and wait.
workers: 2
# Further clients are refused.
most_connections: 100
# End a scan whose client neither sends nor reads for so long.
idle_timeout_s: 600
# End a scan whose gadgets neither move data nor compute for so long.
hang_timeout_s: 60
# End a scan whose gadgets compute for so long without moving data.
busy_timeout_s: 1800
# End a scan that sends more.
most_scan_gb: 200
# Refuse a header if one image's k-space, on all coils, would need more.
most_image_gb: 16
# Where input waits; by default the system's temporary folder.
spool_folder: null
# Where noise scans are kept; by default ~/.local/state/mrdnode/noise.
noise_folder: null
# If given, every scan's stream is saved there as it arrives.
record_folder: null
# The oldest recordings are deleted to keep all within this size.
record_gb: 50
# Folders of Python files with further gadgets.
gadget_folders: []
