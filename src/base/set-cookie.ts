const SET_COOKIE = /^set-cookie2?$/i

export function isSetCookie(headerName: string): boolean {
  return headerName.length >= 10 && headerName.length <= 11 && SET_COOKIE.test(headerName)
}
