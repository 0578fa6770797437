/* Runs a command, and gives it a console event as Windows does, once its trace has grown.
 *
 *     console_event EVENT TRACE COMMAND
 *
 * The exit code is the command's. */
#include <stdlib.h>
#include <sys/stat.h>
#include <windows.h>

/* By this size of its trace, a command has its module in the bootloader. */
enum { BUSY_TRACE_SIZE = 10000, CLOSING_TIME_MS = 5000, FAILED = 99 };

int main(int count, char **arguments) {
    STARTUPINFOA start = {.cb = sizeof start};
    PROCESS_INFORMATION child;
    if (count != 4 ||
        !CreateProcessA(NULL, arguments[3], NULL, NULL, TRUE, 0, NULL, NULL, &start, &child)) {
        return FAILED;
    }
    struct stat trace;
    while (stat(arguments[2], &trace) != 0 || trace.st_size < BUSY_TRACE_SIZE) {
        if (WaitForSingleObject(child.hProcess, 10) != WAIT_TIMEOUT) {
            return FAILED;
        }
    }

    /* The console starts a thread at this routine, which calls the program's handlers. */
    const ULONG_PTR event = strtoul(arguments[1], NULL, 10);
    void *routine = (void *)GetProcAddress(GetModuleHandleA("kernelbase"), "CtrlRoutine");
    HANDLE thread = CreateRemoteThread(child.hProcess, NULL, 0, routine, (void *)event, 0, NULL);
    if (event == CTRL_CLOSE_EVENT) {
        HANDLE either[] = {child.hProcess, thread};
        WaitForMultipleObjects(2, either, FALSE, CLOSING_TIME_MS);
        /* A program that has ended by itself keeps its exit code. */
        if (WaitForSingleObject(child.hProcess, 100) == WAIT_TIMEOUT) {
            TerminateProcess(child.hProcess, FAILED);
        }
    }
    DWORD code = FAILED;
    WaitForSingleObject(child.hProcess, INFINITE);
    GetExitCodeProcess(child.hProcess, &code);
    return (int)code;
}
