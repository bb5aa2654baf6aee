set print thread-events off
set print pretty on
set print frame-arguments all
handle SIGTERM nostop noprint pass
handle SIGPIPE nostop noprint pass

define mapping
  if $argc == 1
    with language c -- printf "%s\n", ((char *(*)(long, long)) flashrig_mapping)(0, $arg0)
  else
    with language c -- printf "%s\n", ((char *(*)(long, long)) flashrig_mapping)($arg1, $arg0)
  end
end
document mapping
Say where a logical block is on the flash.
Usage: mapping LBA [DRIVE]
end

echo The guest runs on "continue", and stands still whenever the firmware does. Try:\n
echo \  break flashrig_firmware::firmware::Firmware::start_io    every I/O command; print *command\n
echo \  break flashrig_flash::ftl::Ftl::write                    every page programmed\n
echo \  mapping 0                                                where LBA 0 is\n
